"""The buttons above a page. Those that need the repository's address show only if it is known."""

from pathlib import Path

import notebooks
from addresses import repository
from sphinx.application import Sphinx
from sphinx.config import Config


def configure(app: Sphinx, config: Config) -> None:
    options = config.html_theme_options
    options.update(repository_url="", launch_buttons={})
    # A second bar would take the menu's clicks, and leave a phone with no contents.
    options.update(navbar_persistent=[])
    if home := repository(Path(app.srcdir)):
        options.update(
            repository_url=home.url,
            repository_branch=home.branch,
            use_repository_button=True,
            use_issues_button=True,
        )


def _has_code(page: str) -> bool:
    return Path(page).name in notebooks.chapters()


def offer_download(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    if _has_code(page):
        context["ipynb_source"] = f"{page}.ipynb"


def offer_launch(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    """The theme's own launch buttons would open the page's source, and not its notebook."""
    if _has_code(page) and (home := repository(Path(app.srcdir))):
        name = Path(page).name
        services = [
            ("Binder", "logo_binder.svg", home.binder(name)),
            ("Colab", "logo_colab.png", home.colab(name)),
        ]
        links = [
            {"type": "link", "text": x, "tooltip": f"Run on {x}", "url": url}
            | {"icon": f"_static/images/{logo}"}
            for x, logo, url in services
            if url
        ]
        group = {"type": "group", "tooltip": "Run this page", "icon": "fas fa-rocket"}
        context["header_buttons"].insert(0, group | {"buttons": links, "label": "launch-buttons"})


def write_downloads(app: Sphinx, error: Exception | None) -> None:
    home = repository(Path(app.srcdir))
    for page in () if error else app.env.found_docs:
        if _has_code(page):
            path = Path(app.outdir, "_sources", f"{page}.ipynb")
            notebooks.write(Path(page).name, "download", home, path)


def drop_thebe(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    """Jupyter Book adds the scripts for running code in the page, which is off. They throw."""
    scripts = context["script_files"]
    scripts[:] = [x for x in scripts if "thebe" not in f"{x.filename}{x.attributes}"]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", configure, priority=100)
    app.connect("html-page-context", offer_download, priority=100)
    app.connect("html-page-context", offer_launch, priority=502)  # after the theme's buttons
    app.connect("html-page-context", drop_thebe)
    app.connect("build-finished", write_downloads)
    return {"parallel_read_safe": True}
