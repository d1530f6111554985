# A server, three agents and a monitor, on example data. See docs/compose.md.
#
#   docker compose up    then open http://127.0.0.1:8080; the result is results/result.json
#
# And a study of three hospitals, on generated patients:
#
#   docker compose --profile study up --detach study-setup study study-monitor hospital-a hospital-b hospital-c
#   docker compose --profile study run --rm analyst fit "stay ~ age + ward"
name: fedlsq

x-service: &service
  # Built by `setup`, and never looked for in a registry.
  image: localhost/fedlsq
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

# Each service sees its own folder, as /site, and nobody else's.
x-client-environment: &client-environment
  FEDLSQ_CONNECT: tcp://server:5555
  FEDLSQ_KEY: /site/secret.key
  FEDLSQ_SERVER_KEY: /site/server.pub

x-agent: &agent
  <<: *service
  # Podman will not restart a container that depends on one that has exited. So in place of
  # depends_on, an agent waits up to two minutes for the last file that `setup` gives it.
  entrypoint:
    - sh
    - -c
    - for _ in $$(seq 600); do [ -e /site/shard.npz ] && break; sleep 0.2; done; exec fedlsq "$$@"
    - sh
  command: [agent, /site/shard.npz]
  environment:
    <<: *client-environment
    # The agents share this machine's cores.
    FEDLSQ_THREADS: "1"
  restart: on-failure:10
  networks: [federation]

x-study-environment: &study-environment
  <<: *client-environment
  FEDLSQ_CONNECT: tcp://study:5555

x-hospital: &hospital
  <<: *service
  profiles: [study]
  entrypoint:
    - sh
    - -c
    - for _ in $$(seq 600); do [ -e /site/patients.csv ] && break; sleep 0.2; done; exec fedlsq "$$@"
    - sh
  command: [agent, /site/patients.csv, --study, /site/records, --peers, /site/peers]
  environment:
    <<: *study-environment
    FEDLSQ_THREADS: "1"
  restart: unless-stopped
  networks: [study]

services:
  # Makes the shards and the keys, unless they are there from an earlier run.
  setup:
    <<: *service
    build: .
    entrypoint: [python, /opt/fedlsq/make_example.py]
    command: [/sites]
    network_mode: none
    volumes:
      - server:/sites/server
      - monitor:/sites/monitor
      - north:/sites/north
      - south:/sites/south
      - east:/sites/east

  # Docker makes a missing host folder for root. This gives ./results to whoever owns the clone, and
  # lets the server's group write in it. Nothing else runs as root. Where the file sharing of a
  # virtual machine refuses a change of owner, it needs none.
  results-folder:
    <<: *service
    user: "0:0"
    cap_add: [CHOWN, FOWNER]
    entrypoint: [sh, -c]
    command: ['chown "$$(stat -c %u /clone-file):10001" /results; chmod ug+rwx /results; true']
    network_mode: none
    volumes:
      - ./results:/results:z
      - ./compose.yaml:/clone-file:ro,z
    depends_on:
      setup: {condition: service_completed_successfully}

  server:
    <<: *service
    command: [server]
    environment:
      FEDLSQ_BIND: tcp://0.0.0.0:5555
      FEDLSQ_AGENTS: "3"
      FEDLSQ_KEY: /site/secret.key
      FEDLSQ_ALLOW: /site/allowed
      FEDLSQ_OUT: /results/result.json
      # Long enough for a monitor that is slow to start to hear the end of a short run.
      FEDLSQ_LINGER: "8"
      # These come from your shell, if they are set there.
      FEDLSQ_METHOD:
      FEDLSQ_TOL:
      FEDLSQ_MAX_ROUNDS:
      FEDLSQ_RIDGE:
      FEDLSQ_ON_DROP:
      FEDLSQ_ROUND_TIMEOUT:
    networks: [federation]
    volumes:
      - server:/site:ro
      - ./results:/results:z
    depends_on:
      setup: {condition: service_completed_successfully}
      results-folder: {condition: service_completed_successfully}
      monitor: {condition: service_started}

  north:
    <<: *agent
    volumes: [north:/site:ro]

  south:
    <<: *agent
    volumes: [south:/site:ro]

  east:
    <<: *agent
    volumes: [east:/site:ro]

  monitor:
    <<: *service
    command: [monitor, --web, "8080", --web-host, 0.0.0.0]
    environment: *client-environment
    ports: ["127.0.0.1:${MONITOR_PORT:-8080}:8080"]
    # A port cannot be published from an internal network.
    networks: [federation, page]
    volumes: [monitor:/site:ro]
    depends_on:
      setup: {condition: service_completed_successfully}

  # Makes the study's keys and patients, unless they are there from an earlier start.
  study-setup:
    <<: *service
    profiles: [study]
    build: .
    entrypoint: [python, /opt/fedlsq/make_example.py]
    command: [/study, --study]
    network_mode: none
    volumes:
      - study:/study/server
      - study-monitor:/study/monitor
      - analyst:/study/analyst
      - hospital-a:/study/a
      - hospital-b:/study/b
      - hospital-c:/study/c

  study:
    <<: *service
    profiles: [study]
    command: [server, --study, /site/jobs, --sites, "a,b,c", --secure-sum]
    environment:
      FEDLSQ_BIND: tcp://0.0.0.0:5555
      FEDLSQ_KEY: /site/secret.key
      FEDLSQ_ALLOW: /site/allowed
    restart: unless-stopped
    networks: [study]
    volumes: [study:/site]
    depends_on:
      study-setup: {condition: service_completed_successfully}

  hospital-a:
    <<: *hospital
    volumes: [hospital-a:/site]

  hospital-b:
    <<: *hospital
    volumes: [hospital-b:/site]

  hospital-c:
    <<: *hospital
    volumes: [hospital-c:/site]

  study-monitor:
    <<: *service
    profiles: [study]
    command: [monitor, --web, "8080", --web-host, 0.0.0.0]
    environment: *study-environment
    ports: ["127.0.0.1:${STUDY_PORT:-8081}:8080"]
    networks: [study, page]
    volumes: [study-monitor:/site:ro]
    depends_on:
      study-setup: {condition: service_completed_successfully}
      study: {condition: service_started}

  # For `docker compose run`.
  analyst:
    <<: *service
    profiles: [study]
    command: [describe]
    environment: *study-environment
    networks: [study]
    volumes: [analyst:/site:ro]

networks:
  study: {internal: true}
  federation: {internal: true}
  page: {}

volumes:
  server:
  monitor:
  north:
  south:
  east:
  study:
  study-monitor:
  analyst:
  hospital-a:
  hospital-b:
  hospital-c:
