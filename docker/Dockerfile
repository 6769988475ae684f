# Any image with apt whose python3 is 3.10 to 3.14.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS system
# Installing sshd makes host keys, which every container of the image would share.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        iproute2 openssh-client openssh-server python3 python3-venv \
    && rm -rf /var/lib/apt/lists/* /etc/ssh/ssh_host_*

FROM system AS environment
WORKDIR /source
COPY docker/wheels /wheels
COPY constraints.txt pyproject.toml LICENSE ./
COPY docker/install.sh /install.sh
# An empty package first, so that a change to the code does not install torch again.
RUN python3 -m venv /opt/dgtp && mkdir dgtp_launch && touch README.md dgtp_launch/__init__.py && /install.sh .
COPY README.md ./
COPY dgtp_launch dgtp_launch
RUN /install.sh --no-deps --force-reinstall .

FROM system
COPY --from=environment /opt/dgtp /opt/dgtp
COPY docker/host.sh docker/launcher.sh /usr/local/bin/
ENV PATH=/opt/dgtp/bin:$PATH
