# A broker and a gateway. docs/deploying.md lists the files to put in deploy/site/ first.
services:
  broker:
    image: eclipse-mosquitto:2.0  # 2.1 deprecates acl_file and password_file
    restart: unless-stopped
    ports: ["1883:1883"]
    # Mosquitto wants to be the only one who can read these two files, which a mounted file cannot give it.
    command:
      - sh
      - -ec
      - |
        mkdir -p /etc/mosquitto
        install -m 600 -o mosquitto -g mosquitto /mounted/surefix.acl /mounted/surefix.passwords /etc/mosquitto/
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto/surefix.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/surefix.acl:/mounted/surefix.acl:ro
      - ./site/surefix.passwords:/mounted/surefix.passwords:ro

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
