"""What helm does when it can see a cluster, against a stand-in for the API server's reads."""

import json

from case import Case
from chart import CHART, Json, Release, helm, render
from harness.mock_server import Request, mock_server
from pods import entries_of

GROUPS = {"apps": ["Deployment", "StatefulSet"], "policy": ["PodDisruptionBudget"], "networking.k8s.io": ["Ingress"]}


def listing(version: str, kinds: list[str]) -> Json:
    resources = [{"name": f"{kind.lower()}s", "kind": kind, "namespaced": True, "verbs": ["get"]} for kind in kinds]
    return {"kind": "APIResourceList", "groupVersion": version, "resources": resources}


def pages_of(secrets: list[Json]) -> dict[str, Json]:
    groups = [{"name": group, "versions": [{"groupVersion": f"{group}/v1", "version": "v1"}]} for group in GROUPS]
    return {
        "/version": {"major": "1", "minor": "35", "gitVersion": "v1.35.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "groups": groups},
        "/api/v1": listing("v1", ["Secret", "ConfigMap", "Service", "Pod"]),
        **{f"/apis/{group}/v1": listing(f"{group}/v1", kinds) for group, kinds in GROUPS.items()},
        **{f"/api/v1/namespaces/tools/secrets/{found['metadata']['name']}": found for found in secrets},
    }


class ChartInstall(Case):
    def dry_run(self, secrets: list[Json], values: Json | None = None) -> Json:
        pages = pages_of(secrets)

        def respond(request: Request) -> tuple[int, Json]:
            page = pages.get(request.path.partition("?")[0])
            return (200, page) if page else (404, {})

        url = self.enterContext(mock_server(respond))
        kubeconfig = self.folder / "kubeconfig"
        cluster = {"name": "a", "cluster": {"server": url}}
        context = {"name": "a", "context": {"cluster": "a"}}
        kubeconfig.write_text(json.dumps({"clusters": [cluster], "contexts": [context], "current-context": "a"}))
        flags = ["--namespace=tools", "--dry-run=server", "--disable-openapi-validation", "--take-ownership", "--output=json"]
        return dict(json.loads(helm("install", "shop", str(CHART), *flags, values=values, kubeconfig=str(kubeconfig))))

    def test_secrets_are_made_once_and_kept(self) -> None:
        first = Release.parse(self.dry_run([])["manifest"]).all("Secret")
        second = Release.parse(self.dry_run(first)["manifest"]).all("Secret")
        self.assertEqual(len(first), 2)
        self.assertEqual(second, first)
        for kept, fresh in zip(first, render().all("Secret"), strict=True):
            self.assertNotEqual(entries_of(kept), entries_of(fresh))

    def test_the_notes_warn_of_a_risky_ingress_and_show_no_secret(self) -> None:
        installed = self.dry_run([], {"ingress": {"enabled": True, "host": "a.example", "tls": {"enabled": False}}})
        notes, admin = installed["info"]["notes"], Release.parse(installed["manifest"]).one("Secret", "shop-paygate-admin")
        for expected in ("http://a.example/mcp", "trustedProxies is empty", "no TLS", "get secret shop-paygate-admin"):
            self.assertIn(expected, notes)
        self.assertNotIn(entries_of(admin)["PAYGATE_ADMIN_KEY"], notes)
        self.assertNotIn("WARNING", self.dry_run([])["info"]["notes"])
