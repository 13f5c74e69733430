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

      - alert: PackmuleHookFailing
        expr: packmule_hook_failed_files > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The hook has failed for {{ $value }} files: mend it, and run `packmule hook retry --failed`"

      - alert: PackmuleDeviceOverdue
        expr: packmule_device_overdue == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has been silent for over twice its usual gap"

      # The kinds include `disk`, `vitals`, `date`, and `twin`: two devices that use one identity.
      - alert: PackmuleDeviceProblem
        expr: packmule_device_problems{kind!~"overdue|filling|recording"} > 0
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
        expr: packmule_device_problems{kind="filling"} > 0
        labels: {severity: warning}
        annotations:
          summary: "The card of {{ $labels.device }} will be full before its next visit"

      - alert: PackmuleDeviceNotRecording
        expr: packmule_device_problems{kind="recording"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has stopped making files that are expected of it"

      - alert: PackmuleDeviceDiscards
        expr: delta(packmule_device_discarded_files[1d]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} has deleted undelivered files, for want of room"

      - alert: PackmuleDeviceLate
        expr: packmule_device_late_items > 0
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} has {{ $value }} items that are past their deadline"
