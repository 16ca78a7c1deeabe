# The station is open inside the container, and published to this host's loopback alone.
services:
  llrf:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: llrf-emulator:0.1.0
    command: [serve, xfel, --bind, 0.0.0.0, --open]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: on-failure
    ports:
      - 127.0.0.1:5064:5064/tcp
      - 127.0.0.1:5064:5064/udp
      - 127.0.0.1:7600-7602:7600-7602/tcp
      - 127.0.0.1:7603:7603/udp
      - 127.0.0.1:7680:7680/tcp
