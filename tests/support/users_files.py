"""Writing users files."""

from torchra import load_scenario


def from_table(folder, text, encoding="utf-8"):
    (folder / "users.csv").write_bytes(text.encode(encoding))
    return load_scenario({"users": {"file": folder / "users.csv"}}).drops
