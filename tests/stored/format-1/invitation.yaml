# Give this to `distsi site join`.
format: 1
name: a
host: localhost
port: 8443
authority: |
  -----BEGIN CERTIFICATE-----
  MIIB3zCCAWSgAwIBAgIUdl3L65+uAMYHZerErnza8D1gziswCgYIKoZIzj0EAwMw
  LTErMCkGA1UEAwwiZGlzdHNpLWZsb3dlciBmZWRlcmF0aW9uIGF1dGhvcml0eTAe
  Fw0yNjEyMjAxODI2MTFaFw0zNjEyMTgxODI2MTFaMC0xKzApBgNVBAMMImRpc3Rz
  aS1mbG93ZXIgZmVkZXJhdGlvbiBhdXRob3JpdHkwdjAQBgcqhkjOPQIBBgUrgQQA
  IgNiAATwQU3Y8gQzjrHzs3ywa/uUyRMfbetqh9Jne2Lcgf4ze45QkCuR/oKgVWA+
  PvXty2AknjipzvmwXPuO48GGtSRb9Uh0AQAs2PJKfNq2kukEjps5rvZWVFD+wUGx
  Ih+rnIyjRTBDMB0GA1UdDgQWBBQ8LCcBXiMtmXRG6KCuESPs5Ehf8DASBgNVHRMB
  Af8ECDAGAQH/AgEAMA4GA1UdDwEB/wQEAwIBBjAKBggqhkjOPQQDAwNpADBmAjEA
  kbirNZFSwZWAtPKfz7gziDT/B33csRlF5ggohgq12wE0h+cvwwL1ndSj/yyZvd7q
  AjEAoB00Eh9St9AKoy8trC4fqjDjVK9f1DXydO5JrvDcOF4u/xVx48qQ4M5z0yvX
  zeyk
  -----END CERTIFICATE-----
