"""Keep what a module merely imports out of the API reference. Inspection cannot tell that apart."""

import griffe


class ExportedOnly(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **kwargs: object) -> None:
        for module in (pkg, *pkg.modules.values()):
            if module.is_alias or module.exports is None:
                continue
            for name, member in list(module.members.items()):
                if name not in module.exports and (member.is_alias or not member.is_module):
                    module.del_member(name)
