"""The one door to matplotlib, which is optional."""

from types import ModuleType


def load_pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which could not be imported. Run `pip install matplotlib`, "
            "or install bernjax with its `plot` extra."
        ) from error
    return pyplot
