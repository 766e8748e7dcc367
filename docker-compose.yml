# Needs POSTGRES_PASSWORD in the environment or in .env. See docs/operations.md.
name: score-ehr

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-image: &image
  <<: *confined
  image: score-ehr
  pull_policy: never
  init: true
  tmpfs: ["/tmp:mode=1777"]

x-service: &service
  <<: *image
  env_file:
    - path: score.env
      required: false
  environment:
    SCORE_DATABASE_URL: postgresql://score@postgres:5432/score
    SCORE_AUTO_MIGRATE: "false"
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose a database password}
  depends_on:
    migrate:
      condition: service_completed_successfully
  stop_grace_period: 40s

services:
  postgres:
    <<: *confined
    image: postgres:15-bookworm
    user: postgres
    environment:
      POSTGRES_USER: score
      POSTGRES_DB: score
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a database password}
    volumes: ["database:/var/lib/postgresql/data"]
    tmpfs: ["/tmp:mode=1777", "/var/run/postgresql:mode=1777"]
    networks: [database]
    healthcheck:
      # Check over TCP, because a temporary server listens on the Unix socket during the first start.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, score]
      interval: 5s
      retries: 20

  migrate:
    <<: *service
    # This service builds the image that the other score-ehr services use.
    build: .
    pull_policy: build
    command: [score-ehr, migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy
    networks: [database]
    healthcheck:
      disable: true

  api:
    <<: *service
    command: [score-ehr, serve, --host, 0.0.0.0, --port, "8000", --no-jobs]
    ports: ["${API_ADDRESS:-127.0.0.1:8000}:8000"]
    networks: [database, gateway]

  worker:
    <<: *service
    command: [score-ehr, worker]
    networks: [database, cluster]
    healthcheck:
      disable: true

  # Dask runs any code that it is sent, so only workers may share a network with it.
  dask-scheduler:
    <<: *image
    profiles: [dask]
    command:
      [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    networks: [cluster]
    healthcheck:
      disable: true

  dask-worker:
    <<: *image
    profiles: [dask]
    command:
      [dask, worker, "tcp://dask-scheduler:8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [dask-scheduler]
    deploy:
      replicas: 2
    networks: [cluster]
    healthcheck:
      disable: true

networks:
  gateway:
  database:
    internal: true
  cluster:
    internal: true

volumes:
  database:
