apiVersion: 1

providers:
  - name: dualpace
    type: file
    disableDeletion: true
    options:
      path: /etc/dualpace/dashboards
