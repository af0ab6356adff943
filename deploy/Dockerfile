# From the root of the repository: docker build -f deploy/Dockerfile -t quorate .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# Naming the target keeps the static flag away from build scripts and macros.
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols" \
        cargo build --release --locked --target "$target" -p quorate -p kvctl \
    && mkdir -p /out/empty \
    && cp "target/$target/release/quorate" "target/$target/release/kvctl" /out/

# The container tests build this stage as it stands, on an /out that they make on the host.
FROM scratch
COPY --from=build /out/quorate /out/kvctl /usr/local/bin/
# A new volume takes its owner from the directory that it is mounted on.
COPY --from=build --chown=65532:65532 /out/empty /var/lib/quorate
COPY --from=build --chown=65532:65532 /out/empty /tmp
COPY --from=build --chown=65532:65532 /out/empty /etc/quorate
USER 65532:65532
ENV PATH=/usr/local/bin QUORATE_CONFIG=/etc/quorate/cluster.toml QUORATE_DATA=/var/lib/quorate
EXPOSE 7401 7501
ENTRYPOINT ["quorate"]
CMD ["serve"]
