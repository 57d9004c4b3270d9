import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from degrakit.plotting import plot_lumen_maintenance, plot_shelf_life, plot_thermal_index
from degrakit.standards import LumenMaintenance, ShelfLife, ThermalIndex


def drawn(plot, fitted, **options):
    """The points of each line by its label, and those of the diamonds."""
    ax = Figure().subplots()
    assert plot(fitted, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    marks = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "D"]
    return {line.get_label(): line.get_xydata().T for line in ax.lines}, np.array(marks)


def test_the_confidence_limit_meets_the_specification_at_the_shelf_life(batches):
    X, y = batches()
    study = ShelfLife(lower=95, upper=110).fit(X.replace({"b0": "$_{"}), y)
    lines, marks = drawn(plot_shelf_life, study)
    assert np.interp(study.shelf_life_, *lines[r"95% limit, batch \$_{"]) == pytest.approx(95, abs=1e-4)
    assert marks.tolist() == [[study.shelf_life_, 95]]
    assert not len(drawn(plot_shelf_life, ShelfLife(upper=110).fit(*batches([-0.2] * 9, range(9))))[1])


def test_where_no_batch_meets_the_limit_the_nearest_is_drawn(batches):
    lines, _ = drawn(plot_shelf_life, ShelfLife(upper=110).fit(*batches(levels=(100, 103, 101))))
    assert "95% limit, batch b1" in lines


def test_a_projection_ends_at_its_life_or_its_cap(lamps):
    test = LumenMaintenance(temperature="temperature").fit(*lamps({55: (2e-6, 1), 85: (2e-5, 1)}))
    lines, marks = drawn(plot_lumen_maintenance, test, p=0.8, at=80)
    life = test.life(0.8, at=80)
    np.testing.assert_allclose(lines["55 °C: L80(10k) > 60,000 h"][:, -1], [60_000, np.exp(-0.12)])
    np.testing.assert_allclose(lines[f"80 °C: {life['label']}"][:, -1], [life["reported"], 0.8])
    assert len(marks) == 2


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_the_thermal_curves_pass_through_their_marks(ovens, method):
    material = ThermalIndex(method=method).fit(*ovens(noise=0.2))
    celsius, hours = drawn(plot_thermal_index, material)[0]["Arrhenius line"]
    assert np.interp(material.index_, celsius, np.log10(hours)) == pytest.approx(5, abs=1e-3)
    lines, marks = drawn(plot_thermal_index, material, kind="retention")
    curves = [points for points in lines.values() if points.shape[1] > 100]
    assert marks[:, 0].tolist() == material.end_times_.tolist()
    assert [np.interp(end, *curve) for end, curve in zip(marks[:, 0], curves, strict=True)] == pytest.approx(
        [0.5] * 3, abs=2e-3
    )


def test_the_wrong_thing_is_refused():
    with pytest.raises(TypeError, match="ShelfLife; got ThermalIndex"):
        plot_shelf_life(ThermalIndex())
    with pytest.raises(NotFittedError):
        plot_thermal_index(ThermalIndex())
