# fairmeter with its guest kernel, so that a container needs no privileges. See docs/guest.md.
FROM debian:trixie-slim
COPY . /opt/fairmeter
RUN PIP_NO_CACHE_DIR=1 /opt/fairmeter/scripts/setup --ryu && rm -rf /var/lib/apt/lists/*
# The container's user may not write here, and the guest is slow at compiling.
RUN cd /opt/fairmeter && .venv/bin/python -m compileall -q core system plugins topos controller lab report reproduce cli
# Any user may run it, and what it remembers of the machine stays in the folder that is mounted.
ENV PATH=/opt/fairmeter/.venv/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 HOME=/tmp XDG_CACHE_HOME=/work/.cache FAIRMETER_KERNEL=guest
WORKDIR /work
ENTRYPOINT ["fairmeter"]
