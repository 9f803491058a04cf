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
      # nilerr does not report the same lines on every run.
      allow-unused: true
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
    # A folder imports only from the rows above it in docs/internals/architecture.md.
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
            - {pkg: ficus/, desc: "physical imports only vv, api's records and sqlite"}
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
        # Under physical/internal, each rule is a layer. See docs/internals/architecture.md.
        physical-storage:
          files: ["**/physical/internal/{kv,blob,content,sqlite,cache,layout,settings,diskspace,fetch}/**", "!$test"]
          list-mode: lax
          allow:
            - ficus/physical/internal/kv
            - ficus/physical/internal/blob
            - ficus/physical/internal/content
            - ficus/physical/internal/sqlite
            - ficus/physical/internal/cache
            - ficus/physical/internal/layout
            - ficus/physical/internal/settings
            - ficus/physical/internal/diskspace
            - ficus/physical/internal/fetch
          deny: [{pkg: ficus/physical, desc: storage knows no tree}]
        physical-reading:
          files: ["**/physical/internal/{tree/rowstore,tree/view,tree/changes}/**", "!$test"]
          list-mode: lax
          allow:
            - ficus/physical/internal/kv
            - ficus/physical/internal/blob
            - ficus/physical/internal/content
            - ficus/physical/internal/sqlite
            - ficus/physical/internal/tree/rowpb
            - ficus/physical/internal/tree/rowstore
            - ficus/physical/internal/tree/view
          deny: [{pkg: ficus/physical, desc: these lie below the derivation of the tree}]
        physical-tree:
          files: ["**/physical/internal/tree/**", "!$test"]
          list-mode: lax
          allow:
            - ficus/physical/internal/kv
            - ficus/physical/internal/blob
            - ficus/physical/internal/content
            - ficus/physical/internal/sqlite
            - ficus/physical/internal/tree
          deny: [{pkg: ficus/physical, desc: the tree knows no replica}]
        physical-core:
          files: ["**/physical/internal/core/**", "!$test"]
          list-mode: lax
          allow:
            - ficus/physical/internal/kv
            - ficus/physical/internal/blob
            - ficus/physical/internal/content
            - ficus/physical/internal/cache
            - ficus/physical/internal/layout
            - ficus/physical/internal/settings
            - ficus/physical/internal/diskspace
            - ficus/physical/internal/fetch
            - ficus/physical/internal/tree
            - ficus/physical/internal/core
          deny: [{pkg: ficus/physical, desc: core knows nothing that is built on it}]
        physical-services:
          files: ["**/physical/internal/{history,exchange,restore,inventory,fsck}/**", "!$test"]
          list-mode: lax
          allow:
            - ficus/physical/internal/kv
            - ficus/physical/internal/blob
            - ficus/physical/internal/content
            - ficus/physical/internal/cache
            - ficus/physical/internal/settings
            - ficus/physical/internal/fetch
            - ficus/physical/internal/tree
            - ficus/physical/internal/core
            - ficus/physical/internal/history
          deny: [{pkg: ficus/physical, desc: these build only on core and history}]
        physical-upkeep:
          files: ["**/physical/internal/upkeep/**", "!$test"]
          list-mode: lax
          allow:
            - ficus/physical/internal/kv
            - ficus/physical/internal/content
            - ficus/physical/internal/settings
            - ficus/physical/internal/tree
            - ficus/physical/internal/core
            - ficus/physical/internal/history
            - ficus/physical/internal/fsck
          deny: [{pkg: ficus/physical, desc: upkeep knows no exchange and no eviction}]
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
        # Under cmd, each rule is a layer, and may import only the layers before it.
        cmd-libraries:
          files: ["**/cmd/ficus/internal/{bulk,control,gitmerge,text,ui,when}/**", "**/cmd/ficus/internal/daemon/{rpc,volumes}/**"]
          list-mode: lax
          deny:
            - {pkg: ficus/cmd/ficus/internal/daemon, desc: "this is the lowest layer of cmd"}
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "this is the lowest layer of cmd"}
        cmd-node:
          files: ["**/cmd/ficus/internal/daemon/{nodeconfig,proof}/**"]
          list-mode: lax
          allow:
            - ficus/cmd/ficus/internal/daemon/rpc
            - ficus/cmd/ficus/internal/daemon/volumes
          deny:
            - {pkg: ficus/cmd/ficus/internal/daemon, desc: "nodeconfig and proof build only on rpc and volumes"}
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "nodeconfig and proof build only on rpc and volumes"}
        cmd-tasks:
          files: ["**/cmd/ficus/internal/daemon/tasks/**"]
          list-mode: lax
          allow:
            - ficus/cmd/ficus/internal/daemon/nodeconfig
            - ficus/cmd/ficus/internal/daemon/proof
            - ficus/cmd/ficus/internal/daemon/volumes
          deny:
            - {pkg: ficus/cmd/ficus/internal/daemon, desc: "tasks knows no handlers or commands"}
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "tasks knows no handlers or commands"}
        cmd-handlers:
          files: ["**/cmd/ficus/internal/daemon/handlers/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: ficus/cmd/ficus/internal/daemon/tasks, desc: "handlers reach tasks through volumes.Tasks, and know no commands"}
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "handlers reach tasks through volumes.Tasks, and know no commands"}
        cmd-daemon:
          files: ["**/cmd/ficus/internal/daemon/*.go"]
          list-mode: lax
          deny:
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "the daemon knows no commands"}
        cmd-output:
          files: ["**/cmd/ficus/internal/commands/output/**"]
          list-mode: lax
          deny:
            - {pkg: ficus/cmd/ficus/internal/daemon, desc: "output only prints"}
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "output only prints"}
        cmd-cmdline:
          files: ["**/cmd/ficus/internal/commands/cmdline/**"]
          list-mode: lax
          allow:
            - ficus/cmd/ficus/internal/commands/output
          deny:
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "cmdline knows no single command"}
        cmd-paths:
          files: ["**/cmd/ficus/internal/commands/{filecmd,policycmd}/**"]
          list-mode: lax
          allow:
            - ficus/cmd/ficus/internal/commands/cmdline
            - ficus/cmd/ficus/internal/commands/output
          deny:
            - {pkg: ficus/cmd/ficus/internal/daemon, desc: "these commands build only on cmdline and output"}
            - {pkg: ficus/cmd/ficus/internal/commands, desc: "these commands build only on cmdline and output"}
        cmd-volumes:
          files: ["**/cmd/ficus/internal/commands/volumecmd/**"]
          list-mode: lax
          deny:
            - {pkg: ficus/cmd/ficus/internal/commands/nodecmd, desc: "nodecmd builds on volumecmd"}
  exclusions:
    generated: lax
formatters:
  enable: [gofmt]
