from pathlib import Path

import pytest
import torch

import nojump_torch as nj
from tests.support import Case, FockSpace, assert_close, double

MODELS = Path(__file__).parents[2] / "models"


@pytest.mark.parametrize(
    ("name", "time", "log_p_no"),
    [
        ("chain", 25, -3.020616055000),
        ("fermion_dimer", 10, -0.761688439136),
        ("boson_dimer", 10, -4.592257649238),
    ],
)
def test_the_papers_models(name, time, log_p_no):
    result = nj.load_model_file(MODELS / f"{name}.toml").solve()
    assert result.times[-1] == time
    assert result.log_p_no[-1].item() == pytest.approx(log_p_no, abs=1e-11)


def test_the_kitaev_chain_has_an_edge_mode_below_its_gap():
    model = nj.load_model_file(MODELS / "kitaev.toml").model
    h, G = model.h, model.pairing
    bogoliubov = torch.cat([torch.cat([h, G], 1), torch.cat([-G, -h], 1)])
    edge, bulk = torch.linalg.eigvalsh(bogoliubov)[model.sites :][:2]
    assert abs(edge) < 1e-6 < 1 < bulk


def test_a_short_kitaev_chain_agrees_with_fock_space(tmp_path):
    text = (MODELS / "kitaev.toml").read_text("utf-8").replace("sites = 16", "sites = 4")
    (tmp_path / "short.toml").write_text(text, "utf-8")
    job = nj.load_model_file(tmp_path / "short.toml")
    unit, bonds = torch.eye(4).double(), torch.diag(torch.ones(3).double(), 1)
    h, G = -bonds - bonds.T - 0.5 * unit, 0.8 * (bonds - bonds.T)
    space = FockSpace(4)
    rho = torch.linalg.matrix_exp(-5 * space.hamiltonian(h, G))
    rho = rho / rho.trace()
    case = Case(
        "FermionMajorana",
        h,
        space.C(rho),
        G,
        space.S(rho),
        loss_rate=double([0.3]),
        loss_efficiency=0.7,
        loss_modes=unit[:, -1:],
        gain_rate=double([0.2]),
        gain_efficiency=0.9,
        gain_modes=unit[:, :1],
    )
    reference = case.reference(job.times[::50])
    assert_close(job.solve().wtd[::50], reference.wtd.flip(-1), 1e-10)
