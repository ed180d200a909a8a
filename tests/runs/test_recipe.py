"""Settings files that were edited by hand."""

import pytest

from napari_rpnn import InputError, Recipe


def test_a_syntax_error_names_its_line(tmp_path):
    path = tmp_path / "settings.json"
    Recipe().save(path)
    lines = path.read_text("utf-8").splitlines()
    at = next(at for at, line in enumerate(lines) if '"beta"' in line)
    lines[at] = lines[at].replace(":", " =")
    path.write_text("\n".join(lines), "utf-8")
    with pytest.raises(InputError, match=rf"settings\.json has a JSON syntax error at line {at + 1}, column \d+"):
        Recipe.load(path)


def test_other_text_is_not_taken_for_a_mistyped_settings_file(tmp_path):
    (path := tmp_path / "wavelengths.txt").write_text("450\n550\n")
    with pytest.raises(InputError, match="is not a settings file"):
        Recipe.load(path)
