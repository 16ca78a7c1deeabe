#!/usr/bin/env bash
# Installs the last commit from a wheel and from a git URL, each in a fresh environment outside the
# checkout, and tries the service, the page, a drill and the pytest plugin there. It takes minutes,
# so it is run by hand before a release.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

cat > test_installed.py <<'PYTHON'
import urllib.request
import epics, pytest

@pytest.mark.llrf(web=True)
def test_the_service_and_its_page(llrf_service):
    assert epics.caget(llrf_service.prefix + "CAV1:VOLTAGE") == pytest.approx(23.49, rel=0.01)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert b"CAV1:VOLTAGE" in direct.open(llrf_service.web).read()

@pytest.mark.llrf("beam-phase", command="drill")
def test_a_drill(llrf_service):
    assert llrf_service.client.get("drill.state") == "running"
PYTHON

git clone -q "$checkout" source
python3 -m venv builder
builder/bin/pip wheel -q --no-deps -w dist ./source
for requirement in dist/*.whl "git+file://$checkout"; do
    python3 -m venv --clear fresh
    fresh/bin/pip install -q "$requirement" pytest
    fresh/bin/pytest -q test_installed.py
    rm -rf files && fresh/bin/llrf-emu files files
    ls files/c/llrf.h files/hdl/llrf_controller.v
done
