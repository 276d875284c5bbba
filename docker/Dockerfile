# Build from the repository's root: docker build -f docker/Dockerfile -t dmopt .
FROM python:3.11-slim AS build
COPY setup.cfg pyproject.toml README.md /source/
COPY nipype_dmopt /source/nipype_dmopt
RUN python -m venv /opt/dmopt && /opt/dmopt/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/dmopt /opt/dmopt
ENV PATH=/opt/dmopt/bin:$PATH NIPYPE_NO_ET=1 PYTHONDONTWRITEBYTECODE=1 PYTHONNOUSERSITE=1
USER 1000:1000
ENTRYPOINT ["dmopt", "bids"]
CMD ["--help"]
