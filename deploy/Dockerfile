# From the top of the checkout:  docker build -f deploy/Dockerfile -t llrf-emulator:0.1.0 .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md /source/
COPY emulator /source/emulator
COPY ioc /source/ioc
COPY clients /source/clients
RUN python -m venv /opt/llrf-emu && /opt/llrf-emu/bin/pip install --no-cache-dir "/source[pva]"

FROM python:3.11-slim
COPY --from=build /opt/llrf-emu /opt/llrf-emu
# The compiled model is found again only for the same processor, so a common one is named. Leave
# the two NUMBA variables out to compile for the host at the first start, as on ARM you must.
ENV PATH=/opt/llrf-emu/bin:$PATH \
    LLRF_CACHE_DIR=/opt/llrf-cache \
    NUMBA_CPU_NAME=x86-64-v3 \
    NUMBA_CPU_FEATURES=+avx2,+fma
RUN useradd --uid 10001 --create-home llrf && install -d -o llrf /opt/llrf-cache
USER 10001
WORKDIR /home/llrf
RUN llrf-emu compile
EXPOSE 5064/tcp 5064/udp 7600-7602/tcp 7603/udp 7680/tcp
HEALTHCHECK --start-period=60s --interval=15s --timeout=12s CMD ["llrf-emu", "health"]
ENTRYPOINT ["llrf-emu"]
CMD ["serve"]
