import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

from case_studies.__main__ import main
from case_studies.runner import notebooks, run


@pytest.mark.parametrize("notebook", notebooks(), ids=lambda path: path.stem)
def test_study_runs_at_its_small_size_and_writes_a_report(notebook, tmp_path):
    assert not any(cell.get("outputs") for cell in nbformat.read(notebook, as_version=4).cells)
    run(notebook, tmp_path, small=True)
    reports = list(tmp_path.glob("*.html"))
    assert reports
    assert all('id="finding"' in report.read_text(encoding="utf-8") for report in reports)


def test_a_failing_study_keeps_what_it_had_done(tmp_path):
    sources = ["import os; print(os.environ['FILTERZOO_SMALL'], os.path.basename(os.getcwd()))", "1 / 0"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    nbformat.write(notebook, tmp_path / "study.ipynb")
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        run(tmp_path / "study.ipynb", tmp_path / "out", small=True)
    assert nbformat.read(tmp_path / "out" / "study.ipynb", as_version=4).cells[0].outputs[0].text == "1 out\n"


def test_an_unknown_study_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["astrology"])
    assert "no study matches 'astrology'" in capsys.readouterr().err
