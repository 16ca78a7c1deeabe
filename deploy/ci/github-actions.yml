# For .github/workflows/ of a project that is tested against the emulator. Its requirements.txt
# names pytest, and llrf-emulator by the git URL of your copy.
name: LLRF
on: [push, pull_request]
jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - uses: actions/cache@v4
        with:
          path: ~/.cache/llrf-emulator
          key: llrf-${{ runner.arch }}-${{ hashFiles('requirements.txt') }}
      - run: pip install -r requirements.txt
      - run: pytest
      - run: llrf-emu check xfel --junit llrf-check.xml --html llrf-check.html
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: llrf
          path: |
            llrf-check.*
            llrf-failures
