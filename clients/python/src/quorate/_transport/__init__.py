"""Getting a request to a server, and its answer back.

A request is sent again only if that can't apply it twice: it is a read, it carries an id, or it is
known not to have been applied. The rules are those of the Rust SDK's module of the same name, and
a change to either belongs in both.
"""
