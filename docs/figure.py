"""Draw the README's figure: the Alloy-A cracks, and the life that four models give them."""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from degrakit import GammaRE, NLMELeastSquares, SemorFrailty, WienerRE, plotting
from degrakit.datasets import load_alloy_a


def main(path: Path) -> None:
    X, y = load_alloy_a(return_X_y=True)
    families = (SemorFrailty, WienerRE, GammaRE, NLMELeastSquares)
    models = [family(threshold=1.6, response="log").fit(X, y) for family in families]

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.05})
    plotting.plot_paths(models[0], ax=left).set(xlabel="Millions of cycles", ylabel="Crack length (inches)")
    left.set_title("21 fatigue cracks, fitted by SemorFrailty", loc="left", fontsize="medium")
    plotting.plot_comparison(models, until=0.2, ax=right).set(xlabel="Millions of cycles")
    right.set_title("Four models against the failures seen", loc="left", fontsize="medium")
    right.locator_params(axis="x", nbins=4)
    figure.savefig(path, dpi=160)
    with Image.open(path) as image:  # a palette makes the file a third of the size
        image.convert("RGB").quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    main(Path(__file__).with_name("alloy-a.png"))
