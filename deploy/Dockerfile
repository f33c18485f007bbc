# Built around a program that is already compiled, with no base image. `deploy/build-image` prepares rootfs/.
FROM scratch
COPY rootfs/ /
# Writable by the group, so that any user id can be given with group 65532.
COPY --chown=65532:65532 volume/ /
USER 65532:65532
VOLUME /data
EXPOSE 2379 2380
ENTRYPOINT ["/quorate"]
