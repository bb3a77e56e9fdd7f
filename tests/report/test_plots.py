import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import nojump_torch as nj


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_panels_show_the_result(solved):
    result = solved(sites=8)
    figure = Figure()
    assert result.plot(figure=figure) is figure
    p_no, log_p_no, beta, wtd, occupations, _ = figure.axes[:6]
    for axes, values in [
        (p_no, result.p_no),
        (log_p_no, result.log_p_no),
        (beta, result.click_rate),
    ]:
        np.testing.assert_allclose(axes.lines[0].get_xydata().T, [result.times, values.detach()])
    assert legend(wtd) == [*result.channels[:6], "2 weaker"]
    np.testing.assert_allclose(
        occupations.collections[0].get_array(), result.occupations.detach().T
    )


def test_batches(solved):
    assert legend(solved(batch=(2,)).plot(labels=["slow", "fast"]).axes[0]) == ["slow", "fast"]
    result = solved(batch=(3, 50))
    axes = result.plot().axes[0]
    assert legend(axes) == ["100 of 150", "mean of all"]
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), result.p_no.detach().mean((0, 1)))


@pytest.mark.parametrize(("times", "scale"), [([2], "linear"), ([0, 0.1, 1, 10, 100], "log")])
@pytest.mark.filterwarnings("error")
def test_any_grid_and_any_name_can_be_drawn(solved, times, scale):
    figure = solved(times=times, name=["$\\bad{$", "_hidden", "a\nb"]).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_xscale() == scale
    assert legend(figure.axes[3]) == ["\\$\\bad{\\$", " _hidden", "a b"]


def test_an_unknown_format_is_refused(solved, tmp_path):
    with pytest.raises(nj.InputError, match=r"\.png, \.pdf"):
        solved().plot(tmp_path / "figure.docx")


def test_plotting_leaves_pyplot_alone(tmp_path):
    code = """
import sys, nojump_torch as nj
model = nj.FermionNumberConserving([[0]], [nj.Loss(1.0)])
result = nj.solve(model, model.product_state([1]), [0, 1])
assert nj.TensorBoardLogger and "matplotlib" not in sys.modules
result.plot("figure.pdf")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("options", [{"save_states": True}, {"observables": [np.eye(2)]}])
def test_the_map_of_a_few_level_model_shows_levels(options, solved):
    qubit = nj.LindbladModel([[0, 1], [1, 0]], [np.eye(2, k=1)])
    result = nj.solve(qubit, np.diag([0.0, 1.0]), [0, 1], **options)
    assert result.plot().axes[4].get_ylabel() == "level"
    assert solved().plot().axes[4].get_ylabel() == "site"
