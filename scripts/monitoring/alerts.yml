# Prometheus alert rules for hourly runs with --prometheus. alerts.test.yml tests them with promtool.
groups:
  - name: mimd-xdp
    rules:
      - alert: MimdXdpBelowBaseline
        expr: mimd_xdp_below_baseline == 1
        labels: {severity: warning}
        annotations:
          summary: The network carries less than in earlier runs, or a target no longer answers.
      - alert: MimdXdpTargetBelowBaseline
        expr: mimd_xdp_target_finding{kind="below-baseline"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.target }} has fallen since earlier runs."
      - alert: MimdXdpContractNotMet
        expr: mimd_xdp_last_run_status == 4
        labels: {severity: warning}
        annotations:
          summary: The network cannot carry what its contract promises.
      # 0 is a result, 4 and 5 are verdicts, and 6 is a fall. Two hours let the next run succeed.
      - alert: MimdXdpRunsFail
        expr: mimd_xdp_last_run_status != 0 != 4 != 5 != 6
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Runs end with status {{ $value }}, and give no result.
      - alert: MimdXdpRunsStopped
        expr: time() - mimd_xdp_last_run_time_seconds > 3 * 3600
        labels: {severity: warning}
        annotations:
          summary: No run has ended for three hours.
