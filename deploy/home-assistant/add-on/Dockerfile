# Debian, because onnxruntime has no wheels for Alpine. docs/home-assistant.md says how to put the wheel here.
FROM python:3.13-slim
COPY surefix-*.whl /tmp/
RUN pip install --no-cache-dir "$(ls /tmp/surefix-*.whl)[home]"
COPY start.py /
# 172.30.32.2 is the one address from which Home Assistant's ingress comes.
CMD ["python", "/start.py", "--supervisor=http://supervisor", "--data=/data", "--http=0.0.0.0:8099", "--trust-proxy=172.30.32.2"]
