# fairmeter with its guest kernel, so that a container needs no privileges. See docs/guest.md.
FROM debian:trixie-slim
COPY . /opt/fairmeter
# The guest kernel is built now, on x86-64 only, and neither its source nor its compiler stays in the image.
RUN cd /opt/fairmeter && PIP_NO_CACHE_DIR=1 scripts/setup --ryu \
    && if [ "$(uname -m)" = x86_64 ]; then \
        install -D "$(scripts/build-guest)" /usr/local/lib/fairmeter/linux.uml \
        && apt-get -qy purge --autoremove linux-source make gcc libc6-dev flex bison bc; \
    fi \
    && rm -rf /var/lib/apt/lists/* /root/.cache
ENV FAIRMETER_GUEST_KERNEL=/usr/local/lib/fairmeter/linux.uml
# Any user may run it, and what it remembers of the machine stays in the folder that is mounted.
ENV PATH=/opt/fairmeter/.venv/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 HOME=/tmp XDG_CACHE_HOME=/work/.cache FAIRMETER_KERNEL=guest
WORKDIR /work
ENTRYPOINT ["fairmeter"]
