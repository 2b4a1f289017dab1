"""What a change does to growth: sensitivities, LTREs, transfer functions and quality."""
