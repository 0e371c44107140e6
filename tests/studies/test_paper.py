"""The paper's results, against the figures of an independent code."""

import numpy as np
import pytest

from logkg_jax.cli.main import main
from logkg_jax.cli.reports import format_table
from logkg_jax.studies.paper import results

# The README's claim.
AGREEMENT = 0.005 / 100


def spy(monkeypatch, name):
    """The list that will hold whatever this function of `results` returns."""
    returned, function = [], getattr(results, name)

    def spying(*arguments):
        returned.append(function(*arguments))
        return returned[-1]

    monkeypatch.setattr(results, name, spying)
    return returned


def test_command_recomputes_table_3_and_figure_1(monkeypatch, capsys):
    tables, studies = spy(monkeypatch, "recompute"), spy(monkeypatch, "regularisation_errors")
    assert main(["paper", "--table", "3"]) == 0
    printed = capsys.readouterr().out
    for expected in ("3.12e-05", "3.12e-04*", "exponent is wrong", "Figure 1", "SIEFD"):
        assert expected in printed
    assert "Table 1" not in printed

    [figures] = tables
    assert len(figures) == 90
    np.testing.assert_allclose(figures.error, figures.independent, rtol=AGREEMENT)
    correct = figures[figures.erratum == ""]
    np.testing.assert_allclose(correct.error, correct.published, rtol=0.01)

    errors = studies[0].table.set_index("eps")
    assert errors.l2[0.1 / 64] == pytest.approx(2.85e-4, rel=0.005)
    np.testing.assert_allclose(errors.filter(like="order").dropna(), 1, atol=0.1)


@pytest.mark.paper
@pytest.mark.parametrize("table", [1, 2])
def test_every_figure_of_tables_1_and_2(table):
    figures = results.recompute(results.published(table))
    assert len(figures) == 54
    np.testing.assert_allclose(figures.error, figures.independent, rtol=AGREEMENT)


@pytest.mark.slow
@pytest.mark.parametrize("table", [1, 2])
def test_coarse_cells_of_tables_1_and_2(monkeypatch, table):
    # A reference 32 times cheaper than the paper's is enough for the two coarsest columns.
    monkeypatch.setattr(results, "REFERENCE_DT", 0.01 / 16)
    monkeypatch.setattr(results, "_reference", results._reference.__wrapped__)
    figures = results.published(table).query("eps == 0.05 and (dt > 0.02 or cells <= 128)")
    figures = results.recompute(figures)
    assert len(figures) == 6
    np.testing.assert_allclose(figures.error, figures.independent, rtol=0.01)
    np.testing.assert_allclose(figures.order.dropna(), 2, atol=0.1)
    assert ("lacks its gradient term" in format_table(table, figures)) == (table == 1)
