ARG PYTHON_IMAGE=python:3.11-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
RUN pip install --no-cache-dir uv==0.13.15
ENV UV_PROJECT_ENVIRONMENT=/opt/score-ehr \
    UV_COMPILE_BYTECODE=1 \
    UV_NO_CACHE=1 \
    UV_PYTHON_DOWNLOADS=never
WORKDIR /source

# Install the dependencies first, so that their layer is reused when only the code changes.
COPY pyproject.toml uv.lock ./
RUN uv sync --frozen --no-default-groups --extra cluster --no-install-project
COPY README.md LICENSE ./
COPY app app
COPY migrations migrations
COPY model_core model_core
COPY score_ehr score_ehr
RUN uv sync --frozen --no-default-groups --extra cluster --no-editable

# Remove what is never used: the libraries' tests, headers and type stubs, and Arrow Flight.
WORKDIR /opt/score-ehr/lib
RUN find . -type d -name tests -prune -exec rm -r {} + \
    && find . -type f \( -name '*.pyi' -o -name '*.pyx' -o -name '*.pxd' -o -name '*.a' \) -delete \
    && rm -r ./python3*/site-packages/pyarrow/include ./python3*/site-packages/pyarrow/*flight*

FROM ${PYTHON_IMAGE}
RUN groupadd --gid 10001 score \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp score \
    && install -d -o score -g score -m 0700 /data
COPY --from=build /opt/score-ehr /opt/score-ehr
RUN NUMBA_CACHE_DIR=/opt/kernel /opt/score-ehr/bin/python -c "import model_core; model_core.warm_up()" \
    && chmod -R a+rX /opt/kernel
ENV PATH=/opt/score-ehr/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    SCORE_DATA_DIR=/data
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=120s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/health/ready', timeout=8)"]
# Numba reads compiled code only from a writable folder, and the root file system is read-only.
ENTRYPOINT ["sh", "-c", "cp -R /opt/kernel/. \"$NUMBA_CACHE_DIR\" && exec \"$@\"", "sh"]
CMD ["score-ehr", "serve", "--host", "0.0.0.0", "--port", "8000"]
