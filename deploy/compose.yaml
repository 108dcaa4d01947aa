# A broker and a gateway. docs/operating.md lists the files to put in deploy/site/ first.
services:
  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["1883:1883"]
    volumes:
      - ./mosquitto/surefix.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/surefix.acl:/etc/mosquitto/surefix.acl:ro
      - ./site/surefix.passwords:/etc/mosquitto/surefix.passwords:ro

  gateway:
    build: {context: .., dockerfile: deploy/Dockerfile}
    restart: unless-stopped
    command:
      - serve
      - --config=/etc/surefix/surefix.toml
      - --state=/var/lib/surefix
      - --broker=mqtt://broker:1883
      - --http=0.0.0.0:8080
      - --http-token-file=/etc/surefix/http-token
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      # The folder, not the bundle: a mounted file would not follow a replacement.
      - ./site:/etc/surefix:ro
      - state:/var/lib/surefix
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8080/healthz', timeout=3)"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 400m

volumes:
  state:
