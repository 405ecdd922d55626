# An example. Each host needs SSH with sudo, and a clock that NTP keeps.
all:
  vars:
    mimd_iface: eth0
  children:
    senders:
      hosts:
        198.18.0.2:
        198.18.1.2:
          # Without a list of its own, a sender loads every reflector.
          mimd_targets: |
            198.19.0.2
            198.19.2.2 flows=4
    reflectors:
      hosts:
        198.19.0.2:
        198.19.1.2:
        198.19.2.2:
