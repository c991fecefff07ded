# docker compose up                      three118: a coordinator and three agents
# docker compose --profile neighbours up ac dc    hybrid33: two agents and no coordinator
# A `prepare` service makes the readings, folders and keys once. Each party then mounts its own volume alone.
x-party: &party
  build: .
  restart: unless-stopped
  depends_on:
    prepare: {condition: service_completed_successfully}
x-neighbour: &neighbour
  build: .
  restart: unless-stopped
  profiles: [neighbours]
  depends_on:
    prepare-neighbours: {condition: service_completed_successfully}
x-check: &check
  test: [CMD, tieline, status, .]
  interval: 30s
  start_period: 60s

services:
  prepare:
    build: .
    network_mode: none
    command:
      - sh
      - -c
      - >-
        test -e /srv/coordinator/config.toml ||
        (tieline simulate three118 --scans 5 --out /srv/scans.csv &&
        tieline split three118 /srv/scans.csv --areas grid --named-hosts --out /srv)
    volumes:
      - coordinator:/srv/coordinator
      - area-1:/srv/area-1
      - area-2:/srv/area-2
      - area-3:/srv/area-3
  coordinator:
    <<: *party
    command: [tieline, coordinator, /srv/coordinator]
    working_dir: /srv/coordinator
    volumes: ["coordinator:/srv/coordinator"]
    healthcheck: *check
  area-1:
    <<: *party
    command: [tieline, agent, /srv/area-1]
    working_dir: /srv/area-1
    volumes: ["area-1:/srv/area-1"]
    healthcheck: *check
  area-2:
    <<: *party
    command: [tieline, agent, /srv/area-2]
    working_dir: /srv/area-2
    volumes: ["area-2:/srv/area-2"]
    healthcheck: *check
  area-3:
    <<: *party
    command: [tieline, agent, /srv/area-3]
    working_dir: /srv/area-3
    volumes: ["area-3:/srv/area-3"]
    healthcheck: *check

  prepare-neighbours:
    build: .
    network_mode: none
    profiles: [neighbours]
    command:
      - sh
      - -c
      - >-
        test -e /srv/ac/config.toml ||
        (tieline simulate hybrid33 --scans 5 --out /srv/scans.csv &&
        tieline split hybrid33 /srv/scans.csv --areas grid --coupling admm --named-hosts --out /srv)
    volumes:
      - ac:/srv/ac
      - dc:/srv/dc
  ac:
    <<: *neighbour
    command: [tieline, agent, /srv/ac]
    working_dir: /srv/ac
    volumes: ["ac:/srv/ac"]
    healthcheck: *check
  dc:
    <<: *neighbour
    command: [tieline, agent, /srv/dc]
    working_dir: /srv/dc
    volumes: ["dc:/srv/dc"]
    healthcheck: *check

volumes:
  coordinator:
  area-1:
  area-2:
  area-3:
  ac:
  dc:
