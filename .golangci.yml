version: "2"
run:
  timeout: 10m
linters:
  default: standard
  enable: [depguard, errorlint, gocritic, misspell, nilerr, nolintlint, revive, unconvert, unparam, usetesting]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: package-comments
        - name: context-as-argument
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: receiver-naming
        - name: superfluous-else
        - name: var-naming
    # A folder imports only from the rows above it in docs/internals/design.md.
    depguard:
      rules:
        vv:
          files: ["**/vv/*.go", "!$test"]
          allow: [$gostd]
        api:
          files: ["**/api/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api]
          deny: [{pkg: ficus/, desc: api imports only vv}]
        physical:
          files: ["**/physical/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api$, ficus/api/pb, ficus/api/wire, ficus/physical]
          deny:
            - {pkg: ficus/, desc: physical imports only vv and api's records}
            - {pkg: google.golang.org/grpc, desc: physical knows no network}
            - {pkg: github.com/hanwen, desc: physical knows no FUSE}
        volume:
          files: ["**/volume/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api, ficus/physical, ficus/volume]
          deny: [{pkg: ficus/, desc: volume imports only the rows above it}]
        reconcile:
          files: ["**/reconcile/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api, ficus/physical, ficus/volume, ficus/reconcile]
          deny: [{pkg: ficus/, desc: reconcile imports only the rows above it}]
        graft:
          files: ["**/graft/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api, ficus/physical, ficus/volume, ficus/reconcile, ficus/graft]
          deny: [{pkg: ficus/, desc: graft imports only the rows above it}]
        logical:
          files: ["**/logical/**"]
          list-mode: lax
          deny:
            - {pkg: ficus/cmd, desc: logical imports only the rows above it}
            - {pkg: ficus/scripts, desc: logical imports only the rows above it}
        cmd:
          files: ["**/cmd/**"]
          list-mode: lax
          deny: [{pkg: ficus/scripts, desc: cmd imports only the rows above it}]
  exclusions:
    generated: lax
formatters:
  enable: [gofmt]
