# Example alerts. Name this file under `rule_files`, and scrape the collector as the job `packmule`.
groups:
  - name: packmule
    rules:
      - alert: PackmuleGatewayDown
        expr: up{job="packmule"} == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so no alert about a device can fire"

      - alert: PackmuleNodeProblem
        expr: packmule_problems > 0 or packmule_broker_ok == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a problem: see `packmule status` there"

      - alert: PackmuleDeviceOverdue
        expr: packmule_device_overdue == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has been silent for over twice its usual gap"

      # The kinds include `disk`, and `twin`: two devices that use one identity.
      - alert: PackmuleDeviceProblem
        expr: packmule_device_problems{kind!="overdue"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kind }}: see `packmule fleet {{ $labels.device }}` for the cure"

      - alert: PackmuleDeviceNeverHeard
        expr: packmule_device_info{state="never"} == 1
        for: 14d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} was invited, but no word of it has come"

      - alert: PackmuleDeviceFillingUp
        expr: predict_linear(packmule_device_free_bytes[14d], 14 * 86400) < 0
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "At this rate, the disk of {{ $labels.device }} is full within two weeks"

      - alert: PackmuleDeviceLate
        expr: packmule_device_late_items > 0
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} has {{ $value }} items that are past their deadline"
