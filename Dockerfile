# One image for every service. See docs/compose.md.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
# The dependencies come first, so that a change to the source does not fetch them again.
COPY pyproject.toml uv.lock ./
# Optional dependencies, separated by spaces, such as "excel parquet".
ARG EXTRAS=""
RUN python -m venv /opt/uv && /opt/uv/bin/pip install "uv~=0.13.15" \
 && /opt/uv/bin/uv export --quiet --frozen --no-default-groups --no-emit-project \
    $(for extra in ${EXTRAS}; do echo "--extra ${extra}"; done) --output-file /tmp/requirements.txt \
 && python -m venv /opt/fedlsq \
 && /opt/fedlsq/bin/pip install --no-deps --require-hashes --requirement /tmp/requirements.txt
COPY . .
RUN /opt/fedlsq/bin/pip install --no-deps . && install -m 644 docker/make_example.py /opt/fedlsq/

FROM ${BASE}
# A new volume takes its owner from the folder that it is mounted on, so each of those is made here.
RUN groupadd --gid 10001 fedlsq && useradd --uid 10001 --gid 10001 --no-log-init fedlsq \
 && install -d -o fedlsq -g fedlsq /site /results /sites \
    /sites/server /sites/monitor /sites/north /sites/south /sites/east \
    /study /study/server /study/monitor /study/analyst /study/a /study/b /study/c
COPY --from=build /opt/fedlsq /opt/fedlsq
ENV PATH=/opt/fedlsq/bin:${PATH} PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /site
ENTRYPOINT ["fedlsq"]
CMD ["--help"]
