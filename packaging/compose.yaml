# Three nodes with their companions, a relocator and a console.
# Untested: no Docker engine has run this file. See docs/getting-started/installing.md.

name: epochring

x-role: &role
  build: ..
  restart: unless-stopped
  stop_grace_period: 1m
  # It reaps the workers.
  init: true
  environment:
    EPOCHRING_SECRET: ${EPOCHRING_SECRET:?see docs/getting-started/installing.md}
    EPOCHRING_TOKENS: ${EPOCHRING_TOKENS:?see docs/getting-started/installing.md}
    EPOCHRING_CLUSTER: http://a:8098,http://b:8098,http://c:8098
    EPOCHRING_NODE_RING: a=http://a:8098,b=http://b:8098,c=http://c:8098
    EPOCHRING_NODE_LISTEN: 0.0.0.0:8098
    EPOCHRING_COMPANION_LISTEN: 0.0.0.0:5000

services:
  a:
    <<: *role
    command: node --name a --companion http://companion-a:5000
    volumes: [node-a:/var/lib/epochring]
  b:
    <<: *role
    command: node --name b --companion http://companion-b:5000
    volumes: [node-b:/var/lib/epochring]
  c:
    <<: *role
    command: node --name c --companion http://companion-c:5000
    volumes: [node-c:/var/lib/epochring]
  companion-a:
    <<: *role
    command: companion --node http://a:8098
    depends_on: [a]
  companion-b:
    <<: *role
    command: companion --node http://b:8098
    depends_on: [b]
  companion-c:
    <<: *role
    command: companion --node http://c:8098
    depends_on: [c]
  relocator:
    <<: *role
    # Those are the networks that Docker takes its own from.
    command: >-
      relocator --udp 0.0.0.0:8514 --http 0.0.0.0:8515 --advertise relocator
      --allow 172.16.0.0/12,192.168.0.0/16
    volumes: [relocator:/var/lib/epochring]
    ports: ["127.0.0.1:8514:8514/udp", "127.0.0.1:8514:8514", "127.0.0.1:8515:8515"]
    depends_on: [a, b, c]
  console:
    <<: *role
    command: console --listen 0.0.0.0:8090
    ports: ["127.0.0.1:8090:8090"]
    depends_on: [a, b, c]

volumes: { node-a: {}, node-b: {}, node-c: {}, relocator: {} }
