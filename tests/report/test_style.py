"""Users' names in figures."""

import warnings

from insh_mpi.report import save_figures, style


def test_a_name_that_starts_with_an_underscore_is_in_the_legend():
    _, (panel,) = style.canvas("costs")
    panel.plot([0, 1], label="_draft.nc")
    panel.plot([1, 0])
    panel.axhline(0.5, label="final.csv")
    style.legend(panel)
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["_draft.nc", "final.csv"]


def test_other_scripts_take_an_installed_font_or_get_one_plain_note(capsys):
    in_another_font = "\N{MATHEMATICAL BOLD SMALL A}"  # matplotlib ships one that has it
    in_no_font = "\U0010fffd"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        save_figures({"one": style.canvas(in_another_font, size=(2, 1))[0]}, "out")
        assert not capsys.readouterr().err
        save_figures({name: style.canvas(f"時間 {in_no_font}", size=(2, 1))[0] for name in "ab"}, "out", "pdf")
    assert capsys.readouterr().err.count("no installed font") == 1
