# dgapost on the official DOLFINx image. docs/clusters.md shows how to use it.
FROM dolfinx/dolfinx:v0.11.0

# A font with many letters, for names in the PNG files. Its version follows the base image's.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends fonts-dejavu-core \
    && rm -rf /var/lib/apt/lists/*

# Without the extra "binary", which would overwrite the image's DOLFINx. pip brings the
# dependencies of pyproject.toml. Those that load only when used are tried here, after MPI.
COPY . /opt/dgapost
RUN python3 -m pip install --no-cache-dir "/opt/dgapost[demos]" \
    && dgapost --version \
    && python3 -c "import dgapost.mesh, h5py, jinja2, meshio, netCDF4, PIL, psutil"

# The caches go where any --user can write.
ENV XDG_CACHE_HOME=/tmp/cache

WORKDIR /shared
CMD ["bash"]
