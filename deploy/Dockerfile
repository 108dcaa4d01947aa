# The gateway alone. Build from the repository's root: docker build -f deploy/Dockerfile -t surefix .
# With --build-arg 'EXTRAS=[home]' it can calibrate too, as `surefix run` needs to.
FROM python:3.11-slim AS build
ARG EXTRAS=
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY edge edge
COPY calibrator calibrator
COPY export export
RUN python -m venv /opt/surefix && /opt/surefix/bin/pip install --no-cache-dir ".$EXTRAS"

FROM python:3.11-slim
COPY --from=build /opt/surefix /opt/surefix
RUN useradd --uid 10001 surefix && install -d -o surefix -m 700 /var/lib/surefix
USER surefix
VOLUME /var/lib/surefix
ENTRYPOINT ["/opt/surefix/bin/surefix"]
CMD ["serve", "--config", "/etc/surefix/surefix.toml", "--state", "/var/lib/surefix"]
