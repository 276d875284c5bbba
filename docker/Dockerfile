# Build from the repository's root: docker build -f docker/Dockerfile --build-arg VERSION=... -t dmopt .
ARG BASE=python:3.11-slim
FROM $BASE AS build
# The sources come without git, so the version is given. The default is that of an archive.
ARG VERSION=0.2.1.dev0
ENV SETUPTOOLS_SCM_PRETEND_VERSION_FOR_NIPYPE_DMOPT=$VERSION
COPY setup.cfg pyproject.toml README.md /source/
COPY nipype_dmopt /source/nipype_dmopt
# pip and the libraries' own tests are a quarter of the environment, and are never run from it.
RUN python -m venv /opt/dmopt \
    && /opt/dmopt/bin/pip install --no-cache-dir /source \
    && /opt/dmopt/bin/pip uninstall --yes pip setuptools \
    && find /opt/dmopt/lib -type d -name tests -prune -exec rm -r {} +

FROM $BASE
COPY --from=build /opt/dmopt /opt/dmopt
ENV PATH=/opt/dmopt/bin:$PATH NIPYPE_NO_ET=1 PYTHONDONTWRITEBYTECODE=1 PYTHONNOUSERSITE=1
USER 1000:1000
ENTRYPOINT ["dmopt", "bids"]
CMD ["--help"]
