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
        badgerfile:
          files: ["**/kv/badgerfile/**"]
          list-mode: lax
          allow: [ficus/api$]
          deny: [{pkg: ficus/, desc: badgerfile imports only api}]
        kv:
          files: ["**/physical/internal/kv/*.go"]
          list-mode: lax
          allow: [ficus/api$, ficus/physical/internal/kv/badgerfile]
          deny: [{pkg: ficus/, desc: kv imports only api and badgerfile}]
        content:
          files: ["**/physical/internal/blob/**", "**/physical/internal/content/**", "**/physical/internal/cache/**"]
          list-mode: lax
          allow: [ficus/api$, ficus/physical/internal/kv, ficus/physical/internal/blob]
          deny:
            - {pkg: ficus/, desc: "blob, content and cache import only api, kv and blob"}
            - {pkg: github.com/dgraph-io, desc: only kv knows Badger}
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
        strict-table:
          files: ["**/logical/strict/internal/table/**", "**/logical/strict/internal/quorum/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api$, ficus/logical/internal/locks, ficus/logical/strict/internal/table]
          deny: [{pkg: ficus/, desc: table and quorum know no replica and no transport}]
        strict-replica:
          files: ["**/logical/strict/internal/tracker/**", "**/logical/strict/internal/paths/**"]
          list-mode: lax
          allow: [ficus/vv, ficus/api$, ficus/physical$, ficus/logical/strict/internal/table]
          deny: [{pkg: ficus/, desc: tracker and paths know no raft and no transport}]
        cmd:
          files: ["**/cmd/**"]
          list-mode: lax
          deny: [{pkg: ficus/scripts, desc: cmd imports only the rows above it}]
  exclusions:
    generated: lax
formatters:
  enable: [gofmt]
