# A launcher and four uneven hosts. From the repository's root:
#   docker compose -f docker/compose.yaml up --build --exit-code-from launcher

x-container: &container
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      BASE_IMAGE: ${DGTP_BASE_IMAGE:-debian:bookworm-slim}
  init: true

x-host: &host
  <<: *container
  cap_add: [NET_ADMIN]
  shm_size: 512m
  networks: [cluster]
  volumes: ["shared:/shared"]

services:
  launcher:
    <<: *container
    command: [launcher.sh, host0, host1, host2, host3]
    depends_on: [host0, host1, host2, host3]
    environment:
      DGTP_FLAGS: ${DGTP_FLAGS:-}
    networks: [cluster, default] # only the launcher may download a data set
    volumes: ["shared:/shared", "../runs:/runs"]

  # The last word of each command is the link's speed in Mbit/s.
  host0: {<<: *host, command: [host.sh, host0, "500"], cpus: 2, mem_limit: 4g}
  host1: {<<: *host, command: [host.sh, host1, "500"], cpus: 1.5, mem_limit: 4g}
  host2: {<<: *host, command: [host.sh, host2, "100"], cpus: 1.5, mem_limit: 3g}
  host3: {<<: *host, command: [host.sh, host3, "100"], cpus: 1, mem_limit: 2g}

networks:
  cluster:
    internal: true

volumes:
  shared: # public keys and hosts-file lines; private keys stay in their containers
