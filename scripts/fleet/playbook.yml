# One test from the group `senders` to the group `reflectors`, merged on this machine.
# docs/servers.md lists the variables.

- name: Prepare
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Check that this machine can merge the results
      ansible.builtin.command:
        argv: ["{{ mimd_local | default('mimd-xdp') }}", --version]
      changed_when: false

    - name: Choose this test's directory and key
      ansible.builtin.set_fact:
        results: "{{ mimd_results | default(lookup('env', 'PWD') ~ '/mimd-' ~ '%Y%m%d-%H%M%S' | strftime) }}"
        key: "{{ lookup('password', '/dev/null length=40 chars=ascii_letters,digits') }}"
      no_log: true

    # An earlier test's file must not stand in for a sender that fails.
    - name: Make the directory, which must be new
      ansible.builtin.command:
        argv: [mkdir, --, "{{ results }}"]

- name: Install
  hosts: senders:reflectors
  become: true
  gather_facts: false
  tasks:
    # SSH is too slow to show a small skew. The merge looks for that where senders share a reflector.
    - name: Check that a sender's clock is about right
      when: inventory_hostname in groups.senders
      block:
        - name: Read this machine's clock
          ansible.builtin.set_fact:
            before: "{{ lookup('pipe', 'date +%s') }}"
        - name: Read the sender's, and this machine's again
          ansible.builtin.command:
            argv: [date, +%s]
          register: clock
          changed_when: false
          failed_when: not (before | int - 1 <= clock.stdout | int <= lookup('pipe', 'date +%s') | int + 1)

    - name: Make a private directory
      ansible.builtin.tempfile:
        state: directory
        prefix: mimd-xdp.
      register: work

    - name: Copy the key
      ansible.builtin.copy:
        content: "{{ hostvars.localhost.key }}"
        dest: "{{ work.path }}/key"
        mode: "0600"
      no_log: true

    - name: Install the package
      when: mimd_deb is defined
      block:
        - name: Copy it
          ansible.builtin.copy:
            src: "{{ mimd_deb }}"
            dest: "{{ work.path }}/mimd-xdp.deb"
            mode: "0644"
        - name: Hand it to apt
          ansible.builtin.apt:
            deb: "{{ work.path }}/mimd-xdp.deb"

- name: Start the reflectors
  hosts: reflectors
  become: true
  gather_facts: false
  tasks:
    # `timeout` ends a reflector even if this playbook is cut short.
    - name: Start a reflector
      ansible.builtin.command:
        argv: "{{ daemon + reflect + (mimd_reflect_options | default([])) }}"
      vars:
        daemon: [start-stop-daemon, --start, --background, --make-pidfile, --pidfile, "{{ work.path }}/pid",
                 --output, "{{ work.path }}/log", --exec, /usr/bin/timeout, --,
                 "{{ (mimd_duration | default(20) | int) + (mimd_lead | default(30) | int) + 600 }}"]
        reflect: [mimd-xdp, reflect, --iface, "{{ mimd_iface }}", --key-file, "{{ work.path }}/key"]

    - name: Wait until it serves or fails
      ansible.builtin.wait_for:
        path: "{{ work.path }}/log"
        search_regex: "^(?P<said>Reflecting|mimd-xdp: .*|error: .*)"
        timeout: 40
      register: started
      ignore_errors: true

    - name: Say why it failed
      ansible.builtin.debug:
        msg: "{{ started.match_groupdict.said | default('The reflector did not start.') }}"
      when: started.match_groupdict.said | default('') != 'Reflecting'

- name: Send
  hosts: senders
  become: true
  gather_facts: false
  # A sender that fails is named in the report, and must not stop the others.
  ignore_errors: true
  ignore_unreachable: true
  vars:
    duration: "{{ mimd_duration | default(20) }}"
    lead: "{{ mimd_lead | default(30) }}"
  tasks:
    - name: Copy the targets
      ansible.builtin.copy:
        content: "{{ mimd_targets | default(every_reflector) }}"
        dest: "{{ work.path }}/targets"
        mode: "0600"
      vars:
        every_reflector: |
          {% for host in groups.reflectors if host != inventory_hostname %}
          {{ hostvars[host].mimd_address | default(hostvars[host].ansible_host) | default(host) }} name={{ host }}
          {% endfor %}

    - name: Choose the common start
      ansible.builtin.set_fact:
        start: "{{ lookup('pipe', 'date +%s') | int + lead | int }}"
      run_once: true

    # In the background, since Ansible works on only a few hosts at a time.
    - name: Start a sender
      ansible.builtin.command:
        argv: "{{ send + (mimd_options | default([])) }}"
      vars:
        send: [mimd-xdp, --iface, "{{ mimd_iface }}", --targets, "{{ work.path }}/targets",
               --key-file, "{{ work.path }}/key", --duration, "{{ duration }}s", --output, "{{ work.path }}/result.json",
               --start-at, "{{ '%Y-%m-%dT%H:%M:%SZ' | strftime(start | int, utc=true) }}"]
      async: "{{ lead | int + duration | int + 120 }}"
      poll: 0
      register: job

    # SSH may share the links under test, so nothing is asked until the load is over.
    - name: Wait for the end of the load
      ansible.builtin.wait_for:
        timeout: "{{ [start | int + duration | int + 1 - lookup('pipe', 'date +%s') | int, 1] | max }}"
      delegate_to: localhost
      become: false
      run_once: true

    - name: Wait for the sender
      ansible.builtin.async_status:
        jid: "{{ job.ansible_job_id }}"
      register: sent
      until: sent.finished | default(true)
      retries: 60
      delay: 2
      when: job.ansible_job_id is defined

    - name: Fetch its result
      ansible.builtin.fetch:
        src: "{{ work.path }}/result.json"
        dest: "{{ hostvars.localhost.results }}/senders/{{ inventory_hostname }}.json"
        flat: true

- name: Clean up
  hosts: senders:reflectors
  become: true
  gather_facts: false
  ignore_errors: true
  ignore_unreachable: true
  tasks:
    - name: Stop the reflector
      ansible.builtin.command:
        argv: [start-stop-daemon, --stop, --oknodo, --pidfile, "{{ work.path }}/pid", --exec, /usr/bin/timeout]
      when: inventory_hostname in groups.reflectors

    - name: Remove the private directory
      ansible.builtin.file:
        path: "{{ work.path }}"
        state: absent

- name: Merge
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Merge the results, and name the senders that gave none
      ansible.builtin.command:
        argv: "{{ report + files + missing + expect + (mimd_report_options | default([])) }}"
        chdir: "{{ results }}"
      vars:
        report: ["{{ mimd_local | default('mimd-xdp') }}", report, --output, merged.json, --html, report.html]
        files: "{{ query('fileglob', results ~ '/senders/*.json') | sort }}"
        present: "{{ files | map('basename') | map('splitext') | map('first') | list }}"
        missing: "{{ groups.senders | difference(present) | map('regex_replace', '^', '--missing=') | list }}"
        expect: "{{ ['--expect', mimd_expect] if mimd_expect is defined else [] }}"
      register: merged
      failed_when: false

    - name: Show the report
      ansible.builtin.debug:
        msg: "{{ merged.stdout_lines | default([]) + merged.stderr_lines | default([]) + ['Saved in ' ~ results] }}"

    - name: Fail unless every sender took part, and any contract was met
      ansible.builtin.assert:
        that:
          - merged.rc == 0
          - (lookup('file', results ~ '/merged.json') | from_json).disturbance is none
        quiet: true
