"""Labels through a real broker, and across a kill."""

import json

from support import heard, surefix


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
