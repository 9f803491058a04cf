version: v2
plugins:
  - local: protoc-gen-go
    out: .
    opt: module=ficus
  - local: protoc-gen-go-grpc
    out: .
    opt: module=ficus
