beyond_data = beyond.drop(columns=["lowest", "highest"]).max(axis=None)
says("The slope on `fitted()` is negative", growth.parameters["growth.log_sd.fitted()"] < 0)
if source == "real":
    says(r"who found $\lambda = {}$ and $R_0 = {}$", rate, lifetime)
    says("In the real census none reaches 5%", beyond_data < 0.05)
