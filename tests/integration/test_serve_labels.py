"""Labels through a real broker, and across a kill."""

import json

import numpy as np

from support import eventually, heard, surefix


def test_labels_widen_the_circles_and_survive_a_kill(serve, bundle, bundle_path, broker, client, site, tmp_path):
    arguments = (bundle_path, "--broker", broker.url, "--state", tmp_path / "state")
    daemon = serve(*arguments).await_log("Online")
    places = site.places(30)
    for row, (x, y) in zip(site.scans(places + site.rng.normal(0, 4, places.shape)), places.tolist(), strict=True):
        client.publish("surefix/scans/a%2Fb", {"rssi": heard(row)})
        client.publish("surefix/labels/a%2Fb", {"x": x, "y": y})
    counted = bundle.certificate.n_labeled + 30
    widened = client.await_certificate(lambda certificate: certificate["n_labeled"] == counted)
    assert widened["lambda_hat"] > 1.2 * bundle.certificate.lambda_hat
    daemon.kill()

    stored = json.loads(surefix("inspect", bundle_path, "--state", tmp_path / "state", "--json"))
    assert stored["id"] == widened["id"]
    client.messages.clear()
    serve(*arguments)
    assert client.await_certificate() == widened


def test_labels_outlast_a_changed_site_file_with_no_state_folder(serve, bundle_path, broker, client, site, tmp_path):
    site_file = tmp_path / "site.toml"
    site_file.write_text("")
    serve(bundle_path, "--broker", broker.url, "--site", site_file).await_log("Online")

    def label(x, y):
        client.publish("surefix/scans/tag", {"rssi": heard(site.scans(np.array([[x, y]]))[0])})
        client.publish("surefix/labels/tag", {"x": x, "y": y})

    label(3.0, 4.0)
    client.await_certificate(lambda certificate: "labels" in certificate)
    site_file.write_text('rooms = [{name = "Hall", polygon = [[0, 0], [9, 0], [9, 9]]}]')
    eventually(lambda: client.on("surefix/rooms/Hall"))
    label(20.0, 9.0)
    client.await_certificate(lambda certificate: certificate.get("labels", {}).get("spots") == 2)
