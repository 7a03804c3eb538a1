"""kiest replaces or deletes only what it wrote itself, and never an input."""

import pytest

from kiest.report import ResultFolder


def write(path, *names, **options):
    with ResultFolder(path, names, **options).writing() as folder:
        for name in names:
            (folder / name).write_text(f"result {name}")


def contents(path):
    return {file.name: file.read_text() for file in path.glob("[!.]*")}


def test_earlier_results_are_replaced_whole_and_other_files_stay(tmp_path):
    (tmp_path / "subjects.csv").write_text("mine")
    write(tmp_path, "a", "b")
    with pytest.raises(ValueError, match="overwrite=True"):
        write(tmp_path, "c")
    write(tmp_path, "b", "c", overwrite=True)
    assert contents(tmp_path) == {"subjects.csv": "mine", "b": "result b", "c": "result c"}


@pytest.mark.parametrize("was_a_result", [False, True])
def test_a_file_with_a_users_work_in_it_is_never_replaced_or_deleted(tmp_path, was_a_result):
    write(tmp_path, "a", *["b"] * was_a_result)
    (tmp_path / "b").write_text("my notes")
    with pytest.raises(ValueError, match="did not write"):
        write(tmp_path, "b", overwrite=True)
    write(tmp_path, "c", overwrite=True)
    assert contents(tmp_path) == {"b": "my notes", "c": "result c"}


def test_an_earlier_result_that_is_now_an_input_is_kept(tmp_path):
    write(tmp_path, "a")
    with pytest.raises(ValueError, match="an input"):
        write(tmp_path, "b", overwrite=True, inputs=[tmp_path / "a"])


def test_a_file_that_appears_during_the_analysis_is_kept(tmp_path):
    results = ResultFolder(tmp_path, ["a"], overwrite=True)
    (tmp_path / "a").write_text("mine")
    with pytest.raises(ValueError, match="did not write"), results.writing() as folder:
        (folder / "a").write_text("result")
    assert contents(tmp_path) == {"a": "mine"}


def test_a_folder_that_cannot_be_made_is_refused_at_once(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(ValueError, match="is a file"):
        ResultFolder(tmp_path / "file/results", ["a"])
