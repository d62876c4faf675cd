"""`python -m tcr_contracts` renews the files in `suites/`."""

from tcr_contracts.suites import FOLDER, suite_files

if __name__ == "__main__":
    current = suite_files()
    for path in set(FOLDER.glob("*.json")) - set(current):
        path.unlink()
    for path, text in current.items():
        path.write_text(text, "utf-8")
