import numpy as np
import pytest
from helpers import MeanVariance, simulated

import mest

plt = pytest.importorskip("matplotlib.pyplot")

DATA = simulated()
RESULTS = mest.DoublyRobust.from_formula("y ~ x", "z ~ x + w", DATA, groups="g").fit()


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def test_coefficients(ax):
    assert RESULTS.plot_coefficients(["effect", "mean0"], ax=ax) is ax.figure
    segments = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(segments[:, :, 0], RESULTS.conf_int().iloc[:2])


def test_influence_labels_the_largest(ax):
    RESULTS.plot_influence("effect", ax=ax)
    assert ax.texts[0].get_text() == str(RESULTS.influence()["effect"].abs().idxmax())


def test_overlap(ax):
    RESULTS.plot_overlap(bins=10, ax=ax)
    expected = np.histogram(RESULTS.propensity_scores[DATA.z == 1], 10, (0, 1), density=True)[0]
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[1]], expected)


def test_balance(ax):
    RESULTS.plot_balance(ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), RESULTS.balance()["weighted"])


def test_psi_with_and_without_a_fit(ax):
    MeanVariance(DATA.y).fit().plot_psi("mean", ax=ax)
    MeanVariance(DATA.y).plot_psi([0, 1], "mean", np.linspace(-3, 3), ax=ax)
    for line in (ax.lines[2], ax.lines[5]):
        np.testing.assert_allclose(
            line.get_ydata(), DATA.y.sum() - 300 * line.get_xdata(), atol=1e-9
        )


def test_names_stay_text(ax):
    mest.GLM(DATA.y, DATA.x.rename(r"$\nosuch$")).fit().plot_coefficients(ax=ax)
    assert ax.get_yticklabels()[0].get_text() == r"\$\nosuch\$"
