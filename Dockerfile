FROM python:3.12-slim
ENV PYTHONUNBUFFERED=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba
COPY . /usr/src/tieline
RUN pip install --no-cache-dir "/usr/src/tieline[xlsx,parquet]" \
    && useradd --uid 10001 --create-home tieline \
    # A new volume takes its owner from the folder that it is mounted on.
    && cd /srv && mkdir coordinator area-1 area-2 area-3 ac dc && chown -R tieline /srv
USER tieline
WORKDIR /srv
CMD ["tieline", "--help"]
