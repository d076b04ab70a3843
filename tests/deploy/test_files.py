"""The files under deploy/ and the compose file: each against its own tool, and against one another."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from deploy.grafana.build import FOLDER, dashboards
from tests.commands import ROOT
from tests.deploy.stack import DASHBOARDS, DOCKERFILE, IMAGE_ENVIRONMENT, PROMETHEUS_SETTINGS, SERVICES, needs

HADOLINT = Path(sys.executable).parent / "hadolint"
ALERTS = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"][0]["rules"]
ALERT_TESTS = Path(__file__).parent / "alerts_test.yml"


def complaints(*command):
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return result.returncode and result.stdout + result.stderr


def provisioned(path):
    return yaml.safe_load((ROOT / "deploy/grafana/provisioning" / path).read_text())


def test_the_committed_dashboards_are_what_the_script_builds():
    committed = {path.name: path.read_text(encoding="utf-8") for path in FOLDER.iterdir()}
    assert committed == dashboards(), "run: .venv/bin/python -m deploy.grafana.build"


@pytest.mark.parametrize("name", sorted(DASHBOARDS))
def test_every_panel_has_a_unit_and_a_description_and_takes_no_id_as_markdown(name):
    for panel in DASHBOARDS[name]["panels"]:
        assert panel["fieldConfig"]["defaults"]["unit"] and panel["description"]
        assert "$" not in panel["title"] + panel["description"]


@needs("promtool")
def test_promtool_accepts_the_settings_and_rules():
    assert complaints("promtool", "check", "config", "--lint-fatal", PROMETHEUS_SETTINGS) == 0


@needs("promtool")
def test_each_alert_fires_and_stays_quiet_when_it_should():
    assert complaints("promtool", "test", "rules", ALERT_TESTS) == 0
    cases = [
        case
        for test in yaml.safe_load(ALERT_TESTS.read_text())["tests"]
        for case in test.get("alert_rule_test", [])
    ]
    covered = {(case["alertname"], bool(case["exp_alerts"])) for case in cases}
    assert covered == {(rule["alert"], fires) for rule in ALERTS for fires in (True, False)}


def test_each_alert_links_to_its_section_of_the_manual():
    headings = re.findall(r"^## (Dualpace\w+)$", (ROOT / "docs/alerts.md").read_text(), re.M)
    links = {rule["alert"]: rule["annotations"]["runbook_url"] for rule in ALERTS}
    assert links == {heading: f"docs/alerts.md#{heading.lower()}" for heading in headings}


def test_the_compose_file_passes_its_schema():
    checker = sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"
    assert complaints(*checker, "docker-compose.yml") == 0


@pytest.mark.skipif(not HADOLINT.exists(), reason="hadolint is installed only on Linux for x86-64")
def test_the_dockerfile_passes_hadolint():
    assert complaints(HADOLINT, "deploy/Dockerfile") == 0


def test_all_that_the_image_copies_is_in_the_build_context():
    copied = {
        path
        for paths in re.findall(r"^COPY (?:--chown\S+ )?([^-].*) \S+$", DOCKERFILE, re.M)
        for path in paths.split()
    }
    assert copied == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / path).exists() for path in copied)


def test_the_images_last_step_runs():
    assert complaints(sys.executable, "-m", "deploy.prepare_image") == 0


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_and_published_only_on_loopback(name):
    service = SERVICES[name]
    assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert service["restart"] and ("healthcheck" in service or "ports" not in service)
    assert all((ROOT / each.split(":")[0]).is_dir() for each in service.get("volumes", []) if each[0] == ".")


def test_prometheus_and_grafana_look_where_the_compose_file_puts_things():
    settings = yaml.safe_load(PROMETHEUS_SETTINGS.read_text())
    port = IMAGE_ENVIRONMENT["DUALPACE_METRICS_PORT"]
    workers = [f"{name}:{port}" for name, service in SERVICES.items() if service.get("command") == ["worker"]]
    assert settings["scrape_configs"][0]["static_configs"][0]["targets"] == workers
    (source,) = provisioned("datasources/prometheus.yml")["datasources"]
    assert source["url"] == f"http://prometheus:{SERVICES['prometheus']['ports'][0].split(':')[-1]}"
    assert source["jsonData"]["timeInterval"] == settings["global"]["scrape_interval"]
    folder = provisioned("dashboards/dualpace.yml")["providers"][0]["options"]["path"]
    assert f"./deploy/grafana/dashboards:{folder}:ro,z" in SERVICES["grafana"]["volumes"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert home in {f"{folder}/{name}.json" for name in DASHBOARDS}


def test_every_file_of_the_live_page_is_package_data():
    package = ROOT / "pipeline/monitor"
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    packaged = {path for pattern in settings["pipeline.monitor"] for path in package.glob(pattern)}
    assert package / "page/index.html" in packaged >= set((package / "page").rglob("*"))
