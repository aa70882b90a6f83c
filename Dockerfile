# dgapost on the official DOLFINx image. docs/clusters.md shows how to use it.
FROM dolfinx/dolfinx:v0.11.0

# PyVista renders through OSMesa where there is no display. Its version follows the base image's.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

# Without the extra "binary", which would overwrite the image's DOLFINx. pip brings the
# dependencies of pyproject.toml. Those that load only when used are tried here, after MPI.
COPY . /opt/dgapost
RUN python3 -m pip install --no-cache-dir /opt/dgapost \
    && dgapost --version \
    && python3 -c "import dgapost.mesh, h5py, jinja2, matplotlib, meshio, netCDF4, psutil, pyvista"

# The caches go where any --user can write.
ENV XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib

WORKDIR /shared
CMD ["bash"]
