format: 1
host: localhost
port: 8443
listen: 127.0.0.1
control_port: 18443
