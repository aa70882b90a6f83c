# dgapost on the official DOLFINx image. docs/clusters.md shows how to use it.
FROM dolfinx/dolfinx:v0.11.0

# PyVista renders through OSMesa where there is no display. Its version follows the base image's.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

# Without the extra "binary", which would overwrite the image's DOLFINx.
COPY . /opt/dgapost
RUN python3 -m pip install --no-cache-dir /opt/dgapost \
    && dgapost --version

# Open MPI refuses root without the first two. The caches go where any --user can write.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib

WORKDIR /shared
CMD ["bash"]
