"""Site and config files as people type and save them are read, or refused with the remedy."""

import pytest

from surefix import InputError
from surefix._gateway.config import load_config
from surefix._geometry import Site

SITE = """\
version = 1
[[plans]]
image = "plans/floor.png"
metres_per_pixel = 0.03
origin_pixel = [0, 0]
[[rooms]]
name = "Küche"
polygon = [[0, 0], [4, 0], [4, 3]]
"""


def site_from(folder, content):
    (folder / "plans").mkdir()
    (folder / "plans/floor.png").write_bytes(b"\x89PNG")
    (folder / "site.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Site(folder / "site.toml")


@pytest.mark.parametrize(
    "content",
    [
        SITE.encode("utf-8-sig"),
        SITE.encode("utf-16"),
        SITE.replace("\n", "\r\n"),
        SITE.replace("\n", "\r"),
        SITE.replace("version = 1", 'version = "1"'),
        SITE.replace('"plans/floor.png"', r"'plans\floor.png'"),
        SITE.replace("plans/", "plans\\\\"),
    ],
)
def test_a_site_file_reads_as_it_was_saved(tmp_path, content):
    site = site_from(tmp_path, content)
    assert site.rooms[0].name == "Küche"
    assert site.images == [("image/png", b"\x89PNG")]


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (SITE.encode("cp1252"), "line 7: is not UTF-8 text. Save the file as UTF-8"),
        (SITE.replace("/floor", "\\ground"), "Write paths with /"),
        (SITE.replace("/floor", "\\floor"), "in `image`, \\f stands for a control character. Write paths with /"),
        (SITE.replace("plans/", "C:\\Users\\"), "Write paths with /"),
        (SITE.replace("version = 1", "version = 2"), "Upgrade"),
        (SITE.replace("version = 1", 'version = "one"'), "without quotes"),
        (SITE.replace("0.03", '"0.03"'), "`plans[0].metres_per_pixel` must be a number, and is text in quotes; drop"),
        (SITE.replace("0.03", "0,03"), "decimal point"),
        (SITE.replace('"Küche"', "“Küche”"), "straight quotes"),
        (SITE.replace('"Küche"', "Kitchen"), "in double quotes"),
        (SITE.replace("[[rooms]]", "[rooms]"), "double brackets"),
        (SITE.replace("metres", "meters"), "perhaps `metres_per_pixel` is meant. docs/site-file.md"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_a_slip_in_a_site_file_gets_its_remedy(tmp_path, content, remedy):
    with pytest.raises(InputError, match=r"site\.toml") as refusal:
        site_from(tmp_path, content)
    assert remedy in str(refusal.value)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (r'bundle = "sites\bay.surefix"', "Write paths with /"),
        ("home_assistant = True", "lower case"),
        ('prefix = "my site/#"', "prefix"),
        ("broker: mqtt://ada:secret@127.0.0.1", "key = value"),
    ],
)
def test_a_slip_in_a_config_file_gets_its_remedy_and_no_pattern_or_secret(tmp_path, line, remedy):
    (tmp_path / "gateway.toml").write_text(line + "\n")
    with pytest.raises(InputError) as refusal:
        load_config(tmp_path / "gateway.toml")
    assert remedy in str(refusal.value)
    assert not any(leak in str(refusal.value) for leak in ("regex", "\\A", "secret"))
