# Build from the repository's root: docker build -f docker/Dockerfile --build-arg VERSION=... -t dmopt .
FROM python:3.11-slim AS build
# The sources come without git, so the version is given. The default is that of an archive.
ARG VERSION=0.2.1.dev0
ENV SETUPTOOLS_SCM_PRETEND_VERSION_FOR_NIPYPE_DMOPT=$VERSION
COPY setup.cfg pyproject.toml README.md /source/
COPY nipype_dmopt /source/nipype_dmopt
RUN python -m venv /opt/dmopt && /opt/dmopt/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/dmopt /opt/dmopt
ENV PATH=/opt/dmopt/bin:$PATH NIPYPE_NO_ET=1 PYTHONDONTWRITEBYTECODE=1 PYTHONNOUSERSITE=1
USER 1000:1000
ENTRYPOINT ["dmopt", "bids"]
CMD ["--help"]
